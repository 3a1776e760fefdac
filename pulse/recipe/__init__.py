"""Where a recipe keeps its results, and what is already done."""
