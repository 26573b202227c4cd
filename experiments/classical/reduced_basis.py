"""pyMOR's greedy reduced basis for the thermal block. pyMOR comes with the extra `bench`."""

import numpy as np
from jaxtyping import Float
from pymor.algorithms.greedy import RBSurrogate, weak_greedy
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parallel.dummy import dummy_pool
from pymor.parameters.functionals import MinThetaParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.coercive import SimpleCoerciveRBReductor
from scipy import sparse

from experiments import fem
from experiments.classical.diffusion import ThermalBlock

BLOCKS, CONDUCTIVITIES = 9, (0.1, 1.0)


class Greedy:
    """A basis that starts empty. Each extension solves where pyMOR's error bound is worst among `samples` vectors."""

    def __init__(self, degree: int, layers: int, grading: float, samples: int) -> None:
        set_log_levels({"pymor": "ERROR"})
        self.blocks = blocks = ThermalBlock(degree, layers, grading)
        matrices = [sparse.csc_matrix(piece[blocks.free][:, blocks.free]) for piece in blocks.pieces]
        for matrix in matrices:
            matrix.eliminate_zeros()
        solver = ScipySpSolveSolver(permc_spec="MMD_AT_PLUS_A")
        thetas = [ProjectionParameterFunctional("mu", BLOCKS, index) for index in range(BLOCKS)]
        operator = LincombOperator([NumpyMatrixOperator(matrix) for matrix in matrices], thetas, solver=solver)
        model = StationaryModel(operator, NumpyMatrixOperator(blocks.load[blocks.free, None]))
        self.reductor = SimpleCoerciveRBReductor(
            model,
            product=NumpyMatrixOperator(sum(matrices), solver=solver),
            coercivity_estimator=MinThetaParameterFunctional(thetas, model.parameters.parse(np.ones(BLOCKS))),
            check_orthonormality=False,
        )
        self.surrogate = RBSurrogate(model, self.reductor, True, None, None, dummy_pool)
        drawn = np.random.default_rng(0).uniform(*CONDUCTIVITIES, (samples, BLOCKS))
        self.training = [model.parameters.parse(mu) for mu in drawn]

    def extend(self) -> None:
        weak_greedy(self.surrogate, self.training, max_extensions=1)

    def solve(self, mu: Float[np.ndarray, " block"]) -> Float[np.ndarray, " dof"]:
        values = np.zeros(self.blocks.space.size)
        values[self.blocks.free] = self.reductor.reconstruct(self.surrogate.rom.solve(mu)).to_numpy().ravel()
        return values

    def __call__(self, points: Float[np.ndarray, "point axis"]) -> Float[np.ndarray, " point"]:
        return fem.at_points(self.solve, self.blocks.space.probes, points)
