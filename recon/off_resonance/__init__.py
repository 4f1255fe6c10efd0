"""Give every sample its own time, by turning the samples into those that an instant readout would have measured.

Water and fat are fitted by least squares under the timed model, given a smooth field. What that model adds to the
instant one is then taken out of the samples. Whatever it does not explain stays in them, for the solver to see.
"""
