# conda env create -f environment.yml
name: convseq
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - h5py>=3.10
  - matplotlib>=3.8
  - numba>=0.59
  - numpy>=1.26
  - pandas>=2.2
  - pillow>=10
  - pynwb>=3.1
  - scipy>=1.12
  - threadpoolctl>=3.2
  - pytorch>=2.5
  - tqdm>=4.66
  - pip
  - pip:
      - .[all]
