"""Divides a step that would leave a stiff transient behind. Start from `safeguard`."""

from .safeguard import Transients

__all__ = ["Transients"]
