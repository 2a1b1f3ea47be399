"""The diagonal observables of a shot: the values of operators that are products of its bits."""
