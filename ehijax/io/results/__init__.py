"""Result files, and the results that only the command makes."""
