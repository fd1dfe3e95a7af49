"""Upper limits, observed and expected."""
