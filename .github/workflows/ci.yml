name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: .ci/run
  newest-python:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Ask Numba for the newest Python that it supports
        id: numba
        run: |
          version=$(python .ci/check_versions.py newest-version)
          echo "python=$version" >> "$GITHUB_OUTPUT"
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ steps.numba.outputs.python }}
          allow-prereleases: true
          cache: pip
      - name: Install HDF5, in case h5py has no wheel for that Python yet
        run: sudo apt-get update -qq && sudo apt-get install -y -qq libhdf5-dev
      - run: make test-newest
