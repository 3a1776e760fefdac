"""One small preparation module a corpus."""
