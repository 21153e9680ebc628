"""Each kind of outcome: its working response, its scale and its labels."""
