"""The Hydra configs; a package so that Hydra finds them once installed."""

from raincast.conf.resolvers import register

register()
