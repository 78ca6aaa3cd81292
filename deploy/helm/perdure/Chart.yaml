apiVersion: v2
name: perdure
description: Workers of Perdure, a durable workflow engine for Python and Postgres
type: application
version: 0.1.0
kubeVersion: ">=1.27.0-0"
