"""Print the oldest version of each dependency that setup.cfg declares, as pip constraints."""

import configparser

config = configparser.ConfigParser()
config.read("setup.cfg")
declared = config["options"]["install_requires"].split() + config["options.extras_require"]["plot"].split()
print(*(requirement.replace(">=", "==") for requirement in declared), sep="\n")
# The tests' own libraries, from the same time: later ones need a newer numpy or pandas without saying so.
print("pyarrow<16", "dask<2024.9", sep="\n")
