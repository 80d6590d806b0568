# Not yet run on GitHub. It calls the same make targets as .ci/run, and once a week the slow ones.
# Tests against outside data skip here, because that data cannot be shipped.
# So does the chapter on real plants, whose page shows its stored outputs: nothing here calls `make data`.
name: book

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make lint
      - run: make book
      - run: make pages
      - run: make package
      - run: make test
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html

  weekly:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: robust, python: "3.11" }
          - { target: python-3.11, python: "3.11" }
          - { target: python-3.12, python: "3.12" }
          - { target: python-3.13, python: "3.13" }
          - { target: lowest, python: "3.11" }
          - { target: newest, python: "3.13" }
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.target }}

  publish:
    if: github.ref == 'refs/heads/main'
    needs: check
    runs-on: ubuntu-latest
    concurrency: pages
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deploy.outputs.page_url }}
    steps:
      - id: deploy
        uses: actions/deploy-pages@v5
