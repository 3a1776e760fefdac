"""Trained models, and enhancing audio with them."""
