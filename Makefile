PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# One thread for each process. And glibc keeps freed tensors' memory, as asking for it again is slow.
TEST_ENV := OMP_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=1073741824

.PHONY: book lab test planted tables reproduce bench

book: $(READY)
	$(BIN)/rbds book $(ARGS)

lab: $(READY)
	$(BIN)/jupyter lab notebooks

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(TEST_ENV) $(BIN)/pytest -n auto --dist loadfile --no-loadscope-reorder --nbval $(ARGS)

planted: $(READY)
	$(BIN)/python tests/planted_errors.py $(ARGS)

tables: $(READY)
	$(BIN)/rbds reproduce --only table2 table3 table4 $(ARGS)

reproduce: $(READY)
	$(BIN)/rbds reproduce $(ARGS)

bench: $(READY)
	$(BIN)/pip install --quiet -e ".[bench]"
	$(BIN)/rbds bench $(ARGS)

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(if $(TORCH_INDEX),$(BIN)/pip install $$(grep -o 'torch==[0-9.]*' $<) --index-url $(TORCH_INDEX))
	$(BIN)/pip install --quiet -e ".[book,test]"
	touch $@
