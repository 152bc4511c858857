apiVersion: v2
name: harvest-proxy
description: The standalone harvest-proxy with its Redis, and a template that adds the sidecar to other charts' pods
version: 1.0.0
