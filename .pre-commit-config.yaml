# The hook uses the project's own pinned tools, so a commit and CI cannot disagree.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the order of imports
        entry: python3 scripts/bootstrap.py lint
        language: system
        types: [python]
        pass_filenames: false
