name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 180
    # The runner's own user is not root, and Ubuntu packages Chromium only as a snap. In Debian's
    # container, `.ci/run` is root and can install what it needs.
    container:
      image: python:3.11-bookworm
      # --privileged lets the tests make network and mount namespaces. --init reaps the processes
      # that they kill. Ray's object store needs more shared memory than Docker's 64 MB.
      options: --privileged --init --shm-size=4g
    env:
      # The real data may not be redistributed, so the tests that read it are skipped here.
      EQUIPOISE_SHARED: none
      # A second copy of torch's wheels would take gigabytes of the runner's disk.
      PIP_NO_CACHE_DIR: "1"
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      # The Makefile installs actionlint and the tests' S3 server with micromamba.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: .ci/run
