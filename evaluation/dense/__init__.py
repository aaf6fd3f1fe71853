"""The replay of Lin et al.'s ultradense network: stations, and devices beneath them."""
