"""A module for each way to model the rest of the genome, behind `PolygenicModel`."""

from bcmap.polygenic.base import PolygenicModel
from bcmap.polygenic.loco_grm import LocoGrm
from bcmap.polygenic.predictor.model import Predictor

POLYGENIC_MODELS = {"single": PolygenicModel, "sparse": PolygenicModel, "split": LocoGrm, "predictor": Predictor}
