function serve()
  % The peer protocol, for Octave and MATLAB. Problem N is in loadN.m and evaluateN.m.
  is_octave = exist('OCTAVE_VERSION', 'builtin');
  if is_octave
    reply(['Octave ' version()]);
  else
    maxNumCompThreads(str2double(getenv('OMP_NUM_THREADS')));
    reply(['MATLAB ' version()]);
  end
  while true
    try
      line = input('', 's');
    catch
      return
    end
    [command, rest] = strtok(line);
    [number, rest] = strtok(rest);
    seconds = 0;
    switch command
      case 'load'
        folder = rest(2:end);
        operands = feval(['load' number], @(index, sizes) read_operand(folder, index, sizes));
        evaluate = str2func(['evaluate' number]);
      case 'time'
        loops = str2double(number);
        start = tic();
        for loop = 1:loops
          results = evaluate(operands{:});
        end
        seconds = toc(start);
      case 'save'
        for index = 1:numel(results)
          file = fopen(fullfile(folder, sprintf('result%d.bin', index - 1)), 'w');
          fwrite(file, full(results{index}), 'double');
          fclose(file);
        end
      case 'unload'
        clear operands results
      otherwise
        return
    end
    reply(sprintf('%.17g', seconds));
  end
end

function reply(text)
  fprintf('ok %s\n', text);
  if exist('OCTAVE_VERSION', 'builtin')
    fflush(stdout);
  end
end

function entries = read_operand(folder, index, sizes)
  file = fopen(fullfile(folder, sprintf('operand%d.bin', index)), 'r');
  entries = fread(file, sizes, 'double');
  fclose(file);
end
