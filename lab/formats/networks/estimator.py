"""A fitted scikit-learn regressor or pipeline, read through its export by skl2onnx."""

import warnings
from typing import Any

from skl2onnx import to_onnx
from skl2onnx.common.data_types import FloatTensorType
from sklearn.base import is_regressor

from spikeloop.core.errors import InputError, describe
from spikeloop.core.native import Floats
from .hints import NetworkHints
from .network import Network
from .onnx_file import Source, network_of


def read_estimator(estimator: Any, hints: NetworkHints) -> Network:
    name = type(estimator).__name__
    if not is_regressor(estimator) or not hasattr(estimator, "n_features_in_"):
        raise InputError(f"the {name} is not a fitted regressor; fit one from counts to velocity")
    inputs = [("counts", FloatTensorType([None, estimator.n_features_in_]))]
    try:
        with warnings.catch_warnings(action="ignore"):
            # A search over settings stands for the estimator that it chose.
            exported = to_onnx(getattr(estimator, "best_estimator_", estimator), None, name, inputs)
    except Exception as error:
        raise InputError(
            f"skl2onnx cannot export the {name} ({describe(error)}); use scalers, PCA, linear "
            "models and MLPs, or give its weights to api.linear_model"
        ) from None

    def run(inputs: list[Floats]) -> list[Floats]:
        return [estimator.predict(inputs[0])]

    return network_of(exported, hints, name, Source("scikit-learn", run, True))
