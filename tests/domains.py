"""Domains for tests, and measures of their meshes."""

from pathlib import Path

import numpy as np

from latentno.problem.domain.reading import read_domain
from latentno.problem.schema import ProblemTable, validated


def domain_of(inputs=None, stored=None, **keys):
    """`inputs` gives the range of each scalar input; `keys` are those of a problem file."""
    table = validated(ProblemTable, {"unknowns": ["u"], "equations": ["u = 0"], **keys})
    scalars = {name: (low, (low + high) / 2, high) for name, (low, high) in (inputs or {}).items()}
    return read_domain(table, {}, scalars, Path(), stored)


def area(mesh, face):
    """∫ dS over a face, by Nanson's formula."""
    total = 0.0
    for block, cell, local in zip(*mesh.facets(face), strict=True):
        own = mesh.blocks[block]
        points, weights = own.cell.facet_cell.quadrature(6)
        gradients = own.cell.gradients(2, own.cell.on_facet(local, points))
        transposed = gradients.transpose(0, 2, 1) @ mesh.points[own.nodes[cell]]
        normals = np.linalg.inv(transposed) @ own.cell.facet_normals[local]
        total += weights @ (np.linalg.det(transposed) * np.linalg.norm(normals, axis=1))
    return total


def volumes(mesh):
    """The volume of each region, by name."""
    region = np.concatenate([block.region for block in mesh.blocks])
    return dict(zip(mesh.region_names, np.bincount(region, mesh.volumes()), strict=True))
