from ..compiling import quick_compilation as quick_compilation
