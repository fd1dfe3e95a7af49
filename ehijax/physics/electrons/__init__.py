"""How readily atoms and crystals are ionised: the tables of electron and Migdal signals."""
