# Psi4, and what the plugin must share with it: a compiler, HDF5 and MPI.
name: diagccmc
channels:
  - conda-forge
  - nodefaults
dependencies:
  - psi4=1.11
  - cxx-compiler
  - h5py
  - matplotlib-base
  - mpi4py
  - mpich
  - pip
  - scipy
  - threadpoolctl
  - tqdm
