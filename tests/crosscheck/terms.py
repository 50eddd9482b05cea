"""Random functions of a few decisions, each known to the product and to NumPy.

A term has `express(x, problem)`, and `value(points)` for `(points, decisions)`. Around any point it is smooth on a cell
`normals @ x <= limits`; `cell(point)` gives those two, and the function there.
"""

import numpy as np
import onnx
import onnxruntime
from onnx import helper
from scipy.stats import norm
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.tree import DecisionTreeRegressor
from support import random_layers, save_mlp, save_onnx

import flexwright as fw


class Term:
    risk = {}  # the keywords of a constraint that has this term

    def cell(self, point):
        return np.empty((0, len(point))), np.empty(0), self.value


class Linear(Term):
    def __init__(self, slope):
        self.slope = slope

    def express(self, x, problem):
        return x @ self.slope

    def value(self, points):
        return points @ self.slope


class Distance(Term):
    """‖(x - centre) M‖, or its square."""

    def __init__(self, matrix, centre, squared):
        self.matrix, self.centre, self.squared = matrix, centre, squared

    def express(self, x, problem):
        residual = (x - self.centre) @ self.matrix
        return (residual**2).sum() if self.squared else fw.norm(residual)

    def value(self, points):
        return np.linalg.norm((points - self.centre) @ self.matrix, axis=-1) ** (1 + self.squared)


class Largest(Term):
    """sign · max(x @ slopes + levels), so concave for a sign of -1."""

    def __init__(self, slopes, levels, sign=1):
        self.slopes, self.levels, self.sign = slopes, levels, sign

    def express(self, x, problem):
        first, second, third = x @ self.slopes + self.levels
        if self.sign == 1:
            return fw.maximum(fw.maximum(first, second), third)
        return fw.minimum(-first, fw.minimum(-second, -third))

    def value(self, points):
        return self.sign * (points @ self.slopes + self.levels).max(axis=-1)

    def cell(self, point):
        top = (point @ self.slopes + self.levels).argmax()
        others = np.arange(len(self.levels)) != top
        slope, level = self.slopes[:, top], self.levels[top]
        return self.slopes.T[others] - slope, level - self.levels[others], lambda x: self.sign * (x @ slope + level)


class Absolute(Largest):
    def __init__(self, slope, level, sign):
        super().__init__(np.outer(slope, [1, -1]), np.array([level, -level]), sign)

    def express(self, x, problem):
        return self.sign * fw.absolute(x @ self.slopes[:, 0] + self.levels[0])


class WorstCase(Largest):
    """w @ (x @ M + d) throughout a polygon of w, which is its largest value at a vertex."""

    def __init__(self, rng, size):
        angles = np.linspace(0, 2 * np.pi, 5, endpoint=False) + rng.uniform(0, 0.6, 5)
        vertices = np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(size=2) / 2
        edges = np.roll(vertices, -1, axis=0) - vertices
        self.normals = edges[:, ::-1] * [1, -1]
        self.limits = (self.normals * vertices).sum(axis=1)
        self.matrix, self.constant = rng.normal(size=(size, 2)), rng.normal(size=2)
        super().__init__(self.matrix @ vertices.T, vertices @ self.constant)

    def express(self, x, problem):
        return problem.random("within", A=self.normals, b=self.limits) @ (x @ self.matrix + self.constant)


class NormalQuantile(Term):
    """The 1 - ε quantile of w @ (x @ M + d) for a normal w, which is mean @ y + z ‖y @ factor‖."""

    def __init__(self, rng, size):
        self.mean, self.factor = rng.normal(size=2), rng.normal(size=(2, rng.integers(1, 3))) / 2
        self.matrix, self.constant = rng.normal(size=(size, 2)), rng.normal(size=2)
        self.risk = {"epsilon": rng.uniform(0.02, 0.3), "method": "gaussian"}
        self.deviations = norm.isf(self.risk["epsilon"])

    def express(self, x, problem):
        w = problem.random("normal", mean=self.mean, cov=self.factor @ self.factor.T)
        return w @ (x @ self.matrix + self.constant)

    def value(self, points):
        y = points @ self.matrix + self.constant
        return y @ self.mean + self.deviations * np.linalg.norm(y @ self.factor, axis=-1)


class Learned(Term):
    """A model of the user's, in scikit-learn or in an ONNX file. Its own library gives its value."""

    def use(self, source, dtype=np.float64):
        self.source, self.dtype = source, dtype
        if not hasattr(source, "predict"):
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads, options.log_severity_level = 1, 3
            self.session = onnxruntime.InferenceSession(source, options)

    def express(self, x, problem):
        return fw.Surrogate(self.source)(x)[0]

    def value(self, points):
        if hasattr(self.source, "predict"):
            return self.source.predict(points)
        return self.session.run(None, {"x": points.astype(self.dtype)})[0].ravel().astype(float)


class Network(Learned):
    def __init__(self, rng, size, path):
        hidden = rng.integers(2, 6, rng.integers(1, 3)).tolist()
        self.layers = random_layers(rng, [size, *hidden, 1])
        if rng.random() < 0.5:
            self.use(save_mlp(path, self.layers))
        else:
            model = MLPRegressor(hidden_layer_sizes=hidden).partial_fit(np.eye(size), np.zeros(size))
            model.coefs_, model.intercepts_ = map(list, zip(*self.layers, strict=True))
            self.use(model)

    def cell(self, point):
        slope, level, normals, limits = np.eye(len(point)), np.zeros(len(point)), [], []
        for weights, bias in self.layers[:-1]:
            slope, level = slope @ weights, level @ weights + bias
            active = point @ slope + level > 0
            normals.append((slope * (1 - 2 * active)).T)
            limits.append(level * (2 * active - 1))
            slope, level = slope * active, level * active
        weights, bias = self.layers[-1]
        return np.vstack(normals), np.concatenate(limits), lambda x: ((x @ slope + level) @ weights + bias)[..., 0]


class Trees(Learned):
    """Fitted on a lattice, so that thresholds are exact in float32, and lie between whole numbers or on them."""

    def __init__(self, rng, size, path):
        inputs = rng.integers(-3, 4, (40, size)) * rng.choice([1.0, 2.0, 0.75])
        model = (
            DecisionTreeRegressor(max_depth=4, random_state=0),
            RandomForestRegressor(2, max_depth=3, random_state=0),
            GradientBoostingRegressor(n_estimators=3, max_depth=2, learning_rate=0.7, random_state=0),
        )[rng.integers(3)].fit(inputs, 3 * np.sin(inputs @ rng.normal(size=size)))
        self.trees = [tree.tree_ for tree in np.ravel(getattr(model, "estimators_", [model]))]
        self.is_strict = rng.random() < 0.4
        self.use(self._save(path, size) if self.is_strict else model, np.float32)

    def _save(self, path, size):
        """The sum of the trees, with `<` at each split as XGBoost has it."""
        nodes = [(at, node, tree) for at, tree in enumerate(self.trees) for node in range(tree.node_count)]
        leaves = [(at, node, tree) for at, node, tree in nodes if tree.feature[node] < 0]
        ensemble = helper.make_node(
            "TreeEnsembleRegressor",
            ["x"],
            ["y"],
            domain="ai.onnx.ml",
            n_targets=1,
            nodes_treeids=[at for at, _, _ in nodes],
            nodes_nodeids=[node for _, node, _ in nodes],
            nodes_modes=["LEAF" if tree.feature[node] < 0 else "BRANCH_LT" for _, node, tree in nodes],
            nodes_featureids=[max(int(tree.feature[node]), 0) for _, node, tree in nodes],
            nodes_values=[float(tree.threshold[node]) for _, node, tree in nodes],
            nodes_truenodeids=[max(int(tree.children_left[node]), 0) for _, node, tree in nodes],
            nodes_falsenodeids=[max(int(tree.children_right[node]), 0) for _, node, tree in nodes],
            target_treeids=[at for at, _, _ in leaves],
            target_nodeids=[node for _, node, _ in leaves],
            target_ids=[0] * len(leaves),
            target_weights=[tree.value[node].item() for _, node, tree in leaves],
        )
        model = onnx.load(save_onnx(path, [ensemble], {}, {"x": ["batch", size]}))
        model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 3))
        onnx.save(model, path)
        return path

    def cell(self, point):
        normals, limits = [], []
        for tree in self.trees:
            node = 0
            while (feature := tree.feature[node]) >= 0:
                value, threshold = np.float32(point[feature]), tree.threshold[node]
                side = 1 if (value < threshold if self.is_strict else value <= threshold) else -1
                normals.append(side * np.eye(len(point))[feature])
                limits.append(side * threshold)
                node = (tree.children_left if side == 1 else tree.children_right)[node]
        level = self.value(point[None])[0]
        return np.reshape(normals, (-1, len(point))), np.array(limits), lambda x: level
