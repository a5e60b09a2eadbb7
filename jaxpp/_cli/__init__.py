"""The `jaxpp` command.

main.py declares the commands and their flags. Each command then has a module of its own name:

- `jaxpp run` reads an experiment file (schema, model_section, experiment), completes it
  (missing_dt), calls its study (study, dry_run), and writes a table and a picture (tidy, pictures).
- `jaxpp analyze` finds the model (subject; manuscript and latex_document for a whole paper) and
  its numbers (parameter_files, parameter_csv). It then studies the model (analyze, findings),
  prints the findings (printout), and may write them as a page (report, page).
- `jaxpp demo`, `jaxpp reproduce` and `jaxpp benchmark` take no file.

Every command writes its files through output.py, so that they appear together or not at all.
"""
