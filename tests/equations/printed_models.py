"""Random models with known values, printed in a random mix of the notations that papers use."""

import math
from typing import NamedTuple

STATES = {"x": 0.7, "y1": 1.9}
PAST, TIME = 1.3, 0.4  # x(t − τ), and t
PARAMS = {"alpha": 0.3, "k1": 2.0, "a12": 1.1, "d_S": 0.6, "S0": 1.7, "x_star": 0.9, "r_bar": 1.4}
PARAMS |= {"sigma_beta": 0.2, "tau": 0.5, "gamma1": 0.25, "jump_rate": 2.0}
_NAMES = {  # in ASCII, Unicode and LaTeX
    "alpha": (["alpha"], ["α", "𝛼"], [r"\alpha ", r"{\alpha}"]),
    "k1": (["k1", "k_1"], ["k₁", "𝑘_1"], ["k_1 ", "k_{1}", "{k}_{1}"]),
    "a12": (["a12", "a_{12}"], ["a₁₂"], ["a_{12}", "a_{1,2}", "{{a}_{12}}"]),
    "d_S": (["d_S"], ["d_S"], ["d_S ", r"d_{\mathrm{S}}"]),
    "S0": (["S0", "S^0"], ["S⁰"], ["S^0 ", "S^{0}", "S_0 "]),
    "x_star": (["x_star"], ["x^{∗}"], ["x^* ", r"x^{\ast}"]),
    "r_bar": (["r_bar"], ["r̄"], [r"\bar r ", r"\overline{r}"]),
    "sigma_beta": (["sigma_beta"], ["σ_β"], [r"\sigma_\beta ", r"\sigma_{\beta}"]),
    "gamma1": (["gamma1"], ["γ₁"], [r"\gamma_1 ", r"\gamma_{1}"]),
    "tau": (["tau"], ["τ"], [r"\tau "]),
    "x": (["x"], ["x", "𝑥"], ["x", "{x}"]),
    "y1": (["y1", "y_1"], ["y₁"], ["y_1 ", "y_{1}"]),
}


class Printed(NamedTuple):
    text: str
    value: float


class Author:
    """Its style is 0 for ASCII, 1 for Unicode and 2 for LaTeX."""

    def __init__(self, random, style):
        self.random, self.style, self.used = random, style, set()

    def pick(self, *by_style):
        return self.random.choice(by_style[self.style])

    def name(self, name):
        self.used.add(name)
        return self.pick(*_NAMES[name])

    def state(self, name):
        times = ["", "(t)", "(t-)"], ["", "(t)", "(t−)", "(t⁻)"], ["", "(t)", "(t^-)", "(t^{-})"]
        if name == "x" and self.random.random() < 0.3:
            return self.pick(["x_t"], ["x_t", "x_{t−}"], ["x_t ", "x_{t-}", "x_{t^-}"])
        return self.name(name) + self.pick(*times)

    def bracketed(self, text):
        plain = ["(%s)", "[%s]"]
        big = [r"\left(%s\right)", r"\bigl[%s\bigr]", r"\Big(%s\Big)", r"\left\{%s\right\}"]
        return self.pick(plain, [*plain, "{%s}"], plain + big) % text

    def times(self, *factors):
        """A bracket after a name is parted from it, since f(x) looks like a call."""
        text = factors[0]
        for factor in factors[1:]:
            signs = ["*", " "], [" ", "·", " × "], [" ", r"\,", r" \cdot ", r"\times "]
            text += self.pick(*signs) + factor
        return text

    def minus(self):
        return self.pick([" - "], [" − ", "–"], ["-", " - "])

    def leaf(self):
        kind = self.random.random()
        if kind < 0.1:
            return Printed(f"x(t{self.minus()}{self.name('tau')})", PAST)
        if kind < 0.5:
            name = self.random.choice(list(STATES))
            return Printed(self.state(name), STATES[name])
        name = self.random.choice(list(PARAMS)[:8])
        return Printed(self.name(name), PARAMS[name])

    def factor(self, depth):
        """It is positive, and can stand in a product."""
        if not depth:
            return self.leaf()
        kind, box = self.random.randrange(8), self.bracketed
        a, u = self.factor(self.random.randrange(depth))
        b, v = self.factor(self.random.randrange(depth)) if kind < 3 else ("", 0)
        if kind == 0:
            return Printed(box(f"{a} + {b}"), u + v)
        if kind == 1:
            return Printed(box(self.times(a, b)), u * v)
        if kind == 2:
            plain, tex = [f"({a}/{box(b)})"], [rf"\frac{{{a}}}{{{b}}}", rf"{{{a} \over {b}}}"]
            return Printed(self.pick(plain, plain, tex), u / v)
        if kind == 3:
            return Printed(box(box(a) + self.pick(["^2", "**2"], ["²"], ["^2", "^{2}"])), u**2)
        if kind == 4:
            tex = [rf"e^{{-{a}}}", rf"\mathrm{{e}}^{{-{a}}}", rf"\exp{box('-' + a)}"]
            return Printed(self.pick([f"exp(-{a})"], [f"e^(−{a})"], tex), math.exp(-u))
        if kind == 5:
            return Printed(self.pick([f"sqrt({a})"], [f"√({a})"], [rf"\sqrt{{{a}}}"]), u**0.5)
        if kind == 6:
            square = self.pick(["sin(t)^2"], ["sin²(t)"], [r"\sin^2(t)", r"\sin^{2}\left(t\right)"])
            return Printed(box(f"{a} + {square}"), u + math.sin(TIME) ** 2)
        step = self.pick(["(t > 5)"], ["(t ≥ 5)"], [r"(t \geq 5)"])
        return Printed(box(f"{a} + {step}"), u)

    def d(self, rest):
        return self.pick([" d"], [" d", " 𝑑"], [r"\,d", r"\,\mathrm{d}", r" {\rm d}", " d "]) + rest

    def equation(self, state, number):
        """Its text, and the value of the factor of each differential."""
        (gain, f), (loss, g), (noise, s) = (self.factor(3) for _ in range(3))
        own, u = self.state(state), STATES[state]
        drift = self.bracketed(gain + self.minus() + self.times(own, loss)) + self.d("t")
        motion = self.pick(
            [f"B{number}", f"B_{number}(t)"],
            [f"B{'₁₂'[number - 1]}(t)", f"B^{number}_t"],
            [f"B_{number}(t)", f"B^{number}_t", f"B_t^{{{number}}}", f"B_{{{number},t}}"],
        )
        size = self.name("gamma1")
        time_grid = self.pick(
            [f"{size} {own} dN~"],
            [f"{size} {own} dÑ", f"∫_Y {size}(u) {own} Ñ(dt, du)"],
            [
                rf"{size} {own} d\tilde{{N}}(t)",
                rf"\int_{{\mathbb{{Y}}}} {size}(u) {own} \widetilde{{N}}(dt, du)",
                rf"{own} \int_Y {size}(u) \tilde N(\mathrm{{d}}t, \mathrm{{d}}u)",
            ],
        )
        plus = self.pick(
            [" + ", "\n + "], [" + "], [" + ", "\n+", r" \\ &\quad + ", r"\nonumber\\ & & +"]
        )
        left = self.d(self.name(state)).replace(r"\,", "") + self.random.choice(["", "(t)"])
        right = plus.join([drift, self.times(noise, own) + self.d(motion), time_grid])
        values = {"t": f - u * g, f"B{number}": s * u, "Ñ": PARAMS["gamma1"] * u}
        return left + self.pick([" = "], [" = "], ["=", " &= ", " & = & "]) + right, values

    def system(self):
        """Its text, its parameters, and the values of each equation's terms."""
        lines, values = zip(*(self.equation(x, k) for k, x in enumerate(STATES, 1)), strict=True)
        ends = (
            ["\n", "; ", "  # first\n"],
            [",\n", "   (2.1)\n"],
            [r",\\", r"\\[2mm]", r" \tag{1} \\"],
        )
        body = self.pick(*ends).join(lines) + self.pick(
            [""], [".", ", t ≥ 0"], [".", r", \quad t>0"]
        )
        frames = [
            "$$%s$$",
            r"\[ \begin{cases} %s \end{cases} \] (3.2)",
            "\\begin{equation}\\label{a_b}\n\\left\\{\\begin{array}{rcl}%s\\end{array}\\right.\\end{equation}",
            r"(1) \begin{eqnarray*} %s \end{eqnarray*}",
            r"\begin{equation}\begin{aligned} %s \end{aligned}\end{equation}",
        ]
        params = {name: x for name, x in PARAMS.items() if name in {*self.used, "jump_rate"}}
        return self.pick(["%s"], ["%s", "⎧ %s"], frames) % body, params, values
