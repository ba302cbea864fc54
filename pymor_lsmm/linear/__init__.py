"""The reduction of linear models. Start reading at `reduce`."""
