# Each target makes the virtual environment that it needs.
PYTHON ?= python3
DEV := .venv/bin

export FLWR_TELEMETRY_ENABLED = 0
export FLWR_DISABLE_UPDATE_CHECK = 1
export RAY_USAGE_STATS_ENABLED = 0

.PHONY: demo test lint install-check experiments benchmarks proto clean

demo: .venv-demo/ready
	.venv-demo/bin/flower-cp simulate --seed 1

test: .venv/ready
	$(DEV)/pytest -n 3 --dist loadgroup

lint: .venv/ready
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

install-check: .venv/ready
	PATH="$(CURDIR)/$(DEV):$$PATH" bash .ci/install-check

experiments: .venv/ready
	$(DEV)/python -m simulations.paper --quick
	$(DEV)/python -m simulations.accuracy --quick
	$(DEV)/python -m simulations.speed --quick

benchmarks: .venv-peers/ready
	.venv-peers/bin/python -m simulations.paper
	.venv-peers/bin/python -m simulations.accuracy
	.venv-peers/bin/python -m simulations.speed

# Code from a later generator does not load on the oldest protobuf that Flower allows.
proto: .venv/ready
	$(DEV)/uv tool run --from grpcio-tools==1.70.0 python -m grpc_tools.protoc \
		-I. --python_out=. --pyi_out=. flower_cp/wire/messages.proto

clean:
	rm -rf .venv .venv-demo .venv-peers dist simulations/output

.venv/ready: EXTRAS = [dev]
.venv-peers/ready: EXTRAS = [peers,plot,data]
# uv is many times faster, but does not read pip's settings, such as a private index.
%/ready: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet uv
	$*/bin/uv pip install --quiet --compile-bytecode --python $*/bin/python -e ".$(EXTRAS)" \
		|| $*/bin/pip install --quiet -e ".$(EXTRAS)"
	touch $@
