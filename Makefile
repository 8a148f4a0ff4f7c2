# Every target sets up its own virtual environment on first use.
PYTHON ?= python3

# A sourced ROS 2 brings rclpy, and a NumPy that must stay. Otherwise rclpy comes from wheels.
ifneq ($(AMENT_PREFIX_PATH),)
VENV := .venv-ros
VENV_FLAGS := --system-site-packages
PACKAGES = -e '.[test]' -r requirements.txt -r requirements-maps.txt numpy==$(shell $(PYTHON) -c 'import numpy; print(numpy.__version__)')
else
VENV := .venv
PACKAGES := -e '.[ros,test,maps]'
endif
KILTED := 'ros-rclpy[fastrtps]==9.1.2' $(foreach name,sensor-msgs nav-msgs diagnostic-msgs std-srvs,ros-$(name)==5.5.1)

# The wheels' guard against restarting Python must not pass from one environment to another.
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE

.PHONY: demo offline-demo test lint test-kilted test-oldest

demo: $(VENV)/ready
	@if $(VENV)/bin/python -c 'import rclpy' 2> /dev/null; then $(VENV)/bin/python -m steam_dicp_ros demo; \
	else echo 'There is no rclpy for this machine without ROS 2, so the demo runs without the node.'; \
	$(MAKE) offline-demo; fi

offline-demo: $(VENV)/ready
	rm -rf build/demo
	$(VENV)/bin/python -m steam_dicp_ros simulate tunnel build/demo/tunnel --lidar realistic --frames 200
	$(VENV)/bin/python -m steam_dicp_ros run build/demo/tunnel --output build/demo/results

# One more worker than a small machine has cores, since the tests of live nodes mostly wait.
test: $(VENV)/ready
	$(VENV)/bin/python -m steam_dicp_ros warmup
	$(VENV)/bin/python -m pytest -n 3 --dist loadfile

lint: $(VENV)/ready
	$(VENV)/bin/python -m pip install -q -e '.[dev]'
	$(VENV)/bin/python -m ruff check .
	$(VENV)/bin/python -m ruff format --check .
	$(VENV)/bin/python -m mypy
	$(VENV)/bin/lint-imports --no-logo

test-kilted:
	$(PYTHON) -m venv .venv-kilted
	.venv-kilted/bin/python -m pip install -q -e '.[test,maps]' $(KILTED)
	.venv-kilted/bin/python -m pytest test/ros/node

# The versions of Ubuntu 22.04, Humble's platform. Numba resolves as in docs/vehicle.md. Needs PYTHON=python3.10.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install -q -e '.[test,maps]' -r requirements.txt numpy==1.21.5 scipy==1.8.0
	.venv-oldest/bin/python -m pytest

$(VENV)/ready: setup.py requirements.txt
	$(PYTHON) -m venv $(VENV_FLAGS) $(VENV)
	$(VENV)/bin/python -m pip install -q $(PACKAGES)
	touch $@
