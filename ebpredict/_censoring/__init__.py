"""What right-censored times say by themselves, and scores against them. There is no model here."""
