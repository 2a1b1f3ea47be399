"""The features of a shot: products of its bits, each of which is the value of an operator."""
