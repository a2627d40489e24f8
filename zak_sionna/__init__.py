"""Zak-OTFS for NVIDIA Sionna, as Keras layers on TensorFlow.

The public names are listed in ``__init__.pyi`` and load on first use, so that the command can
answer ``--help`` without TensorFlow.
"""

import lazy_loader

from zak_sionna import _startup

__version__ = "0.10.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_startup.require_sionna_1()
_startup.require_tensorflow_backend()
_startup.share_the_gpu()
_startup.register_with_keras(__all__, __getattr__)
