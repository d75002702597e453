"""The model, on arrays alone: nothing of AnnData or plots. It may import `_settings`."""
