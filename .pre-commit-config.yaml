# The hooks use the tools of the dev extra, so that their versions are those of CI.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: mypy --strict torch_p2e callbacks
        language: system
        files: ^(torch_p2e|callbacks)/.*\.py$
        pass_filenames: false
