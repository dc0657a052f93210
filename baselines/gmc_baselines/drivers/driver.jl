# The peer protocol. It follows PROBLEMS, a list of (load, evaluate) pairs.

read_operand(folder, index, sizes...) =
    read!(joinpath(folder, "operand$index.bin"), Array{Float64}(undef, sizes...))

entries(result::Number) = [Float64(result)]
entries(result) = collect(Float64, result)

# A function of its own, so that Julia compiles it for the types of the operands.
@noinline function timed(evaluate, operands, loops)
    GC.gc(false)
    start = time_ns()
    results = evaluate(operands...)
    for _ in 2:loops
        results = evaluate(operands...)
    end
    return results, (time_ns() - start) / 1e9
end

function serve()
    BLAS.set_num_threads(parse(Int, ENV["OPENBLAS_NUM_THREADS"]))
    println("ok Julia ", VERSION)
    flush(stdout)
    folder = evaluate = operands = results = nothing
    for line in eachline(stdin)
        words = split(line, ' '; limit=3)
        seconds = 0.0
        if words[1] == "load"
            folder = String(words[3])
            load, evaluate = PROBLEMS[parse(Int, words[2]) + 1]
            operands = load(folder)
            # Compiling is not evaluating, so it happens here.
            precompile(evaluate, map(typeof, operands))
        elseif words[1] == "time"
            results, seconds = timed(evaluate, operands, parse(Int, words[2]))
        elseif words[1] == "save"
            for (index, result) in enumerate(results isa Tuple ? results : (results,))
                write(joinpath(folder, "result$(index - 1).bin"), entries(result))
            end
        else
            operands = results = nothing
            GC.gc()
        end
        println("ok ", seconds)
        flush(stdout)
    end
end

serve()
