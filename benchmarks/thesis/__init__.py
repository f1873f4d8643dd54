"""The experiments of Schorr 2013, chapters 3 to 5, on simulated parts."""
