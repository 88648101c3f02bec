# conda env create -f environment.yml
name: pyestim
channels:
  - conda-forge
dependencies:
  - python>=3.10,<3.14
  - pip
  # CasADi comes from pip, because that wheel brings IPOPT and MUMPS with it.
  - pip:
      - -e .[dev]
