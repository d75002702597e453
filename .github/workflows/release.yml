# Publishing a GitHub release with the tag vX.Y.Z uploads that version to PyPI.
# No token is stored: PyPI must list this workflow and the environment "pypi" as a trusted publisher.
name: Release

on:
  release:
    types: [published]

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Build the wheel and the source archive
        run: |
          pip install build twine
          python -m build
          twine check --strict dist/*
      - name: Check that the tag names the package's version
        run: ls dist/scanpy_lag-"${GITHUB_REF_NAME#v}"-*.whl
      - name: Try the wheel
        run: |
          pip install dist/*.whl
          cd "$RUNNER_TEMP"
          python -m scanpy_lag
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist/

  # A job of its own, so that no code that the build installs has the right to publish.
  publish:
    needs: build
    runs-on: ubuntu-latest
    environment:
      name: pypi
      url: https://pypi.org/p/scanpy_lag
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist/
      - uses: pypa/gh-action-pypi-publish@release/v1
