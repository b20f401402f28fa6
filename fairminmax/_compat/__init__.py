"""All that exists only for the programs and files of earlier releases."""
