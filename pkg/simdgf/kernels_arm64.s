//go:build !purego

#include "textflag.h"

// One kernel serves every shape of pass, 64 bytes at a time.
//
// V0-V11  rows 0 to 2             V16-V19  the term, then its low nibbles
// V12-V15 row 3, or else the sum  V20-V23  its high nibbles
// V24-V25 a factor's tables       V26-V29  loaded members, products
// V30     0x0f in every byte

#define OPERANDS R0
#define TABLES   R1
#define SIZES    R2
#define GROUPS   R3
#define SINGLES  R4
#define COLUMN   R5
#define END      R6
#define ROWS     R7
#define SUM      R8
#define FOLD     R9
#define ADDRESS  R10
#define MEMBERS  R11

#define NEXT_OPERAND \
	MOVD.P 8(OPERANDS), ADDRESS; \
	ADD    COLUMN, ADDRESS

#define XOR4(a, b, c, d, w, x, y, z) \
	VEOR a.B16, w.B16, w.B16; \
	VEOR b.B16, x.B16, x.B16; \
	VEOR c.B16, y.B16, y.B16; \
	VEOR d.B16, z.B16, z.B16

#define CLEAR4(a, b, c, d) XOR4(a, b, c, d, a, b, c, d)

#define SPLIT(low, high) \
	VUSHR $4, low.B16, high.B16; \
	VAND  V30.B16, low.B16, low.B16

#define LOOK_UP(table, a, b, c, d) \
	VTBL a.B16, [table.B16], V26.B16; \
	VTBL b.B16, [table.B16], V27.B16; \
	VTBL c.B16, [table.B16], V28.B16; \
	VTBL d.B16, [table.B16], V29.B16

// MULTIPLY_ADD adds the term to a row, or goes on to the next term if there is no such row.
#define MULTIPLY_ADD(row, w, x, y, z) \
	CMP    $row, ROWS; \
	BEQ    term; \
	VLD1.P 32(TABLES), [V24.B16, V25.B16]; \
	LOOK_UP(V24, V16, V17, V18, V19); \
	XOR4(V26, V27, V28, V29, w, x, y, z); \
	LOOK_UP(V25, V20, V21, V22, V23); \
	XOR4(V26, V27, V28, V29, w, x, y, z)

#define STORE(w, x, y, z) \
	NEXT_OPERAND; \
	VST1 [w.B16, x.B16, y.B16, z.B16], (ADDRESS)

// func neon(operands *uintptr, tables []byte, groups []int, singles, from, to, rows int, sum, fold bool)
TEXT ·neon(SB), NOSPLIT, $0-90
	MOVD  from+64(FP), COLUMN
	MOVD  to+72(FP), END
	MOVD  rows+80(FP), ROWS
	MOVBU sum+88(FP), SUM
	MOVBU fold+89(FP), FOLD
	VMOVI $15, V30.B16

chunk:
	MOVD operands+0(FP), OPERANDS
	MOVD tables_base+8(FP), TABLES
	MOVD groups_base+32(FP), SIZES
	MOVD groups_len+40(FP), GROUPS
	MOVD singles+56(FP), SINGLES
	CLEAR4(V0, V1, V2, V3)
	CLEAR4(V4, V5, V6, V7)
	CLEAR4(V8, V9, V10, V11)
	CLEAR4(V12, V13, V14, V15)

term:
	CBZ  SINGLES, group
	SUB  $1, SINGLES
	NEXT_OPERAND
	VLD1 (ADDRESS), [V16.B16, V17.B16, V18.B16, V19.B16]
	CBZ  SUM, multiply
	XOR4(V16, V17, V18, V19, V12, V13, V14, V15)
	B    multiply

group:
	CBZ    GROUPS, finish
	SUB    $1, GROUPS
	MOVD.P 8(SIZES), MEMBERS
	CLEAR4(V16, V17, V18, V19)

member:
	NEXT_OPERAND
	VLD1 (ADDRESS), [V26.B16, V27.B16, V28.B16, V29.B16]
	XOR4(V26, V27, V28, V29, V16, V17, V18, V19)
	SUB  $1, MEMBERS
	CBNZ MEMBERS, member

multiply:
	SPLIT(V16, V20)
	SPLIT(V17, V21)
	SPLIT(V18, V22)
	SPLIT(V19, V23)
	MULTIPLY_ADD(0, V0, V1, V2, V3)
	MULTIPLY_ADD(1, V4, V5, V6, V7)
	MULTIPLY_ADD(2, V8, V9, V10, V11)
	MULTIPLY_ADD(3, V12, V13, V14, V15)
	B term

finish:
	// Rows that the pass lacks are zero, so folding them in is harmless.
	CBZ FOLD, store
	XOR4(V0, V1, V2, V3, V12, V13, V14, V15)
	XOR4(V4, V5, V6, V7, V12, V13, V14, V15)
	XOR4(V8, V9, V10, V11, V12, V13, V14, V15)

store:
	CBZ ROWS, last
	STORE(V0, V1, V2, V3)
	CMP $1, ROWS
	BEQ sum
	STORE(V4, V5, V6, V7)
	CMP $2, ROWS
	BEQ sum
	STORE(V8, V9, V10, V11)
	CMP $4, ROWS
	BEQ last

sum:
	CBZ SUM, advance

last:
	STORE(V12, V13, V14, V15)

advance:
	ADD $64, COLUMN
	CMP END, COLUMN
	BLT chunk
	RET
