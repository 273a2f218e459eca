import {apiURL, upload} from './api.js';
import {ask} from './dialog.js';
import {input, owners, select} from './fields.js';
import {count, named, number} from './format.js';
import {button} from './parts.js';

const charsets = ['windows-1250', 'windows-1251', 'windows-1252'].map(name => [name, name]);
const outcome = n => `${count(n.added, 'row')} added, ${number(n.changed)} changed and ${number(n.unchanged)} unchanged`;

// importButton is for units, claims or tags.
export const importButton = what => button('Import CSV', async () => {
  const oems = await owners('oem');
  const send = ({file, ...params}, transfer) => upload('POST', apiURL(`/${what}/import`, params), file, 'text/csv', transfer).then(outcome);
  ask({
    title: `Import ${what}`,
    about: 'The file has the columns of an export. If any row is bad, nothing is imported, and that row is named.',
    fields: [
      input('file', 'CSV file', {type: 'file', accept: '.csv,text/csv', required: true}),
      oems.length > 1 && select('oemId', 'OEM', named(oems), {none: 'As each row says'}),
      select('charset', 'Encoding', charsets, {none: 'UTF-8 or UTF-16'}),
    ],
    submit: 'Import',
    reach: async values => values.file && `The file is good. It will leave ${await send({...values, dryRun: true})}.`,
    run: send,
  });
});
