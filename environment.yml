# A thin layer over the same pins that `make` uses.
name: wwtp
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[book,chapters,test,dask]
