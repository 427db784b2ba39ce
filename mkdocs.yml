site_name: longcov
theme: readthedocs
exclude_docs: "*.py"
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            heading_level: 3
            inherited_members: false
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - index.md
      - installing.md
      - files.md
      - coming-from.md
      - command-line.md
  - Models:
      - choosing.md
      - families.md
      - curves.md
  - Results:
      - inference.md
      - plots.md
      - saving.md
  - Trials:
      - planning.md
      - trial.md
      - crossovers.md
  - Beyond one fit:
      - scale.md
      - likelihood.md
  - Papers:
      - papers/zimmerman.md
      - papers/simpson.md
      - papers/cepeda.md
      - papers/cheruvu.md
      - papers/rao.md
  - Reference:
      - structures.md
      - formulas.md
      - api.md
      - limits.md
      - methods.md
      - benchmarks.md
      - studies.md
      - contributing.md
