"""From a problem file's formulas to an operator train and a data train."""
