r"""The front end that reads typed equations, and builds an ordinary `Model` from them.

building.py is the way in. From there a text passes through these stages.

1. Characters. LaTeX and Unicode become plain characters that remember where they came from:
   macros, decorations, latex, typefaces, source.
2. Statements. The characters become words, and the words equations, definitions and starts, with
   indices and sums written out: grammar, statements, families, size_functions, left_sides.
3. Meanings. Each word of an expression gets one meaning, so that `ax` is a times x:
   differentials, scripts, names, vocabulary, splitting, meanings, missing.
4. Trees. Each expression becomes a tree, and each equation one tree for each of dt, dB1 and so on:
   tree, parsing, reading, integrals, system.
5. The model. Each term goes to the part of a `Model` that simulates it best: auxiliary,
   distributed, noise, drift, model_terms, parameter_roles, translation.

The reader never guesses. Text with two readings is refused in lost_signs, ambiguities, constants
and typefaces, and edition.py keeps those refusals from stopping the rerun of a stored result.
printing.py turns trees back into text.
"""
