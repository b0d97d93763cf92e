"""The reasons for not telling a change, as a person reads them. `rules` gives them by name."""

REASONS = {
    "other_direction": "It goes the way that the setting `direction` leaves out.",
    "under_min_change": "It is smaller than the setting `min_change`.",
    "already_over": "It is part of an alert that has ended.",
    "on_its_way_back": "It leads back towards normal, from an alert.",
    "back_to_normal": "It leads back to normal, from an excursion that raised no alert.",
    "within_noise_alert": "It is within the noise for which the series has an alert.",
    "held_reading": "It is only one ordinary reading, repeated.",
    "random_walk": "The series moves like a random walk, and a walk goes this far by chance.",
    "within_wander": "It is small beside how far the series ordinarily strays.",
    "noise_grew": "The readings spread out by about as much as the level moved.",
    "restless": "The series changes often, and this breaks none of its records.",
    "habit": "The series has made several changes as large, and this leads nowhere new.",
    "within_record": "The series has moved about as far before.",
    "could_be_chance": "It did not go far enough for long enough to rule out chance.",
    "not_a_fault": "It is like a change that was marked as not a fault.",
}
