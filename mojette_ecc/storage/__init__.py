"""Paths, URLs, atomic writes, trees and Dask."""
