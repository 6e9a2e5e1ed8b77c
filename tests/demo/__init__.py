"""scripts/demo."""
