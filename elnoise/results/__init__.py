"""What users get back. These classes label, delegate and document."""

from .likelihood_results import ELNoisyLogitResults

__all__ = ["ELNoisyLogitResults"]
