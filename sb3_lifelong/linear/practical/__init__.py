"""All that ``beta="auto"`` adds to the paper. Nothing in the folder above imports it."""
