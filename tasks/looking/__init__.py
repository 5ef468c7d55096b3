"""What a party can see of a study without taking part in a run."""
