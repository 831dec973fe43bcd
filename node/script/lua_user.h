/*
 * Lua includes this header in each of its own source files. It makes Lua hash every byte of a string, as Redis's does.
 *
 * Lua 5.1 keeps all strings in one hash table, and hashes at most 32 bytes of each, `step` apart. Records of one shape then
 * collide, and a script that handles n of them takes n * n steps. The loop that does this, in lstring.c, has no setting. So
 * within that file each loop is put in a scope of its own, in which `step` is 1.
 */
#ifdef lstring_c
#define for(...) for (size_t step = 1, is_first = 1; is_first; is_first = 0) for (__VA_ARGS__)
#endif
