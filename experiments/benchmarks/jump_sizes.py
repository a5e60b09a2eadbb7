"""What random jump sizes cost in a long-run study, against fixed sizes with the same mean.

The times are processor seconds of a repeated call. The model has the rates of Wu and Yuan's
figure 3, and a catastrophe every two units of time.
"""

from functools import partial

from timing import timed_repeat

import jaxpp as pp

MODEL = pp.preset("wu-yuan/fig3").model.replace(sigma=(0.3, 0.01, 0.01), jump_rate=0.5)
SIZES = {
    "fixed": (-0.2, -0.05, -0.05),
    "uniform": pp.Uniform((-0.4, -0.1, -0.1), 0),
    "log-normal": pp.LogNormal((-0.2, -0.05, -0.05), (0.15, 0.03, 0.03)),
    "beta": pp.Beta(2, 2, (-0.4, -0.1, -0.1), 0),
    "two kinds": pp.Discrete([(-0.1, -0.02, -0.02), (-0.4, -0.11, -0.11)], weights=[2, 1]),
}


def main() -> None:
    print("| jump sizes | long_run | against fixed | sensitivity | against fixed |")
    print("|---|---|---|---|---|")
    with_fixed_sizes: dict[str, float] = {}
    for name, sizes in SIZES.items():
        model = MODEL.replace(gamma=sizes)
        studies = {
            "long_run": partial(pp.long_run, model, progress=False),
            "sensitivity": partial(pp.sensitivity, model, ["a", "sigma1"], progress=False),
        }
        cells = [name]
        for study, call in studies.items():
            seconds, _ = timed_repeat(call)
            fixed_seconds = with_fixed_sizes.setdefault(study, seconds)
            cells += [f"{seconds:.2f} s", f"{seconds / fixed_seconds:.1f}"]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
