"""The size of a new trial that resembles the data of a fit."""
