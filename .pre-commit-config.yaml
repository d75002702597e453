# These hooks run the tools of the active environment, so they check exactly what CI checks:
#   pip install -e ".[dev]" && pre-commit install
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
        require_serial: true
      # A change to one file can break the types or the layers of another, so these check them all.
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(scanpy_lag/|pyproject\.toml$)
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: lint-imports
        language: system
        files: ^(scanpy_lag/|pyproject\.toml$)
        pass_filenames: false
