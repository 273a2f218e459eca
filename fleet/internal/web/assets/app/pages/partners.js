import {del, get, post} from '../lib/api.js';
import {ask, confirm} from '../lib/dialog.js';
import {ownerField, owners, suggest} from '../lib/fields.js';
import {touched} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, heading} from '../lib/parts.js';
import {may} from '../lib/session.js';

const add = async () => ask({
  title: 'Add a partner',
  about: 'The provider will see the OEM’s claims, and may install its services on them.',
  fields: [
    suggest('provider', 'Service provider', (await owners('provider')).map(o => o.name),
      {required: true, hint: 'Its name on this server.'}),
    await ownerField('oem'),
  ],
  submit: 'Add',
  run: values => post('/partners', values).then(() => 'The partner is added'),
});

const end = ({oem, oemId, provider, providerId}) =>
  confirm(`End the partnership of ${oem} and ${provider}`, 'End it', () => del(`/partners/${oemId}/${providerId}`), 'Ended',
    async () => `${touched(await get('/instances/count', {oemId, providerId}))} will get no more of its updates. What is installed stays.`);

export const partners = () => [
  heading({
    title: 'Partners', about: 'An OEM says which service providers may serve its units.',
    actions: may.oem && button('Add partner', add, 'primary'),
  }),
  grid({
    path: '/partners',
    nothing: 'There is no partnership yet.',
    columns: [{label: 'OEM', sort: 'oem', cell: p => p.oem}, {label: 'Service provider', sort: 'provider', cell: p => p.provider}],
    actions: may.oem && (p => button('End', () => end(p), 'quiet danger')),
  }),
];
