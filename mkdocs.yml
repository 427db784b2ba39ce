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
  - Quick start: index.md
  - installing.md
  - Guide:
      - choosing.md
      - inference.md
      - trial.md
      - crossovers.md
      - planning.md
      - families.md
      - curves.md
      - coming-from.md
      - files.md
      - plots.md
      - command-line.md
      - saving.md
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
      - methods.md
      - limits.md
      - benchmarks.md
      - studies.md
      - api.md
      - contributing.md
