"""Denoising: nuisance regression, censoring, despiking and ICA."""
